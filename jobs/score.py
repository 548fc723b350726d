"""spark-submit jobs/score.py [the flags of ``convprob score``]"""

import sys

from convprob_spark import main

if __name__ == "__main__":
    main(["score", *sys.argv[1:]])

"""spark-submit jobs/nowcast.py [the flags of ``convprob nowcast``]"""

import sys

from convprob_spark import main

if __name__ == "__main__":
    main(["nowcast", *sys.argv[1:]])

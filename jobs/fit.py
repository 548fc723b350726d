"""spark-submit jobs/fit.py [the flags of ``convprob fit``]"""

import sys

from convprob_spark import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])

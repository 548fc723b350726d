"""spark-submit jobs/backtest.py [the flags of ``convprob backtest``]"""

import sys

from convprob_spark import main

if __name__ == "__main__":
    main(["backtest", *sys.argv[1:]])

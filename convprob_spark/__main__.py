from convprob_spark.cli.main import main

main()

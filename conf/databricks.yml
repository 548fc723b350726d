# A Databricks Asset Bundle: a nightly update, with a whole fit each week, as a wheel task on serverless compute.
#   cd conf && databricks bundle deploy --var clicks=main.ads.clicks --var volume=/Volumes/main/ads/convprob
bundle:
  name: convprob

variables:
  clicks:
    description: The Delta table of clicks.
  volume:
    description: A Volume for the model and the working data.

artifacts:
  convprob:
    type: whl
    path: .
    # This wheel does not depend on pyspark, so installing it leaves the platform's own alone.
    build: python3 ../jobs/pack.py --wheel-only --output dist
    files:
      - source: dist/*.whl

resources:
  jobs:
    convprob_fit:
      name: convprob nightly fit
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: "0 0 2 * * ?"
        timezone_id: UTC
      environments:
        - environment_key: convprob
          spec:
            environment_version: "3"
            dependencies:
              - ./dist/*.whl
      tasks:
        - task_key: fit
          environment_key: convprob
          python_wheel_task:
            package_name: convprob_spark
            entry_point: convprob
            parameters:
              - fit
              - --input=table:${var.clicks}
              - --click-time=clicked_at
              - --conversion-time=converted_at
              - --numeric=price
              - --categorical=campaign,device
              - --scratch=${var.volume}/scratch
              - --history=table:${var.clicks}_fits
              - --update=${var.volume}/model
              - --whole-fit-every=7d
              - --output=${var.volume}/model
              - --overwrite

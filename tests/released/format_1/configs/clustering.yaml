# Azkarate-Askasua and Zerecero (2024), section 5.2 and Table 2: the decomposition under five assumptions on the errors.
#
#   akmboot run clustering.yaml --set output.dir=homoscedastic --set errors.estimator=homoscedastic
#   akmboot run clustering.yaml --set output.dir=observation --set errors.cluster=observation
#   akmboot run clustering.yaml --set output.dir=match
#   akmboot run clustering.yaml --set output.dir=occupation --set "errors.cluster=[worker_id, occupation]"
#   akmboot run clustering.yaml --set output.dir=kss_sample --set sample.selection=worker
#   akmboot compare homoscedastic observation match occupation kss_sample --format latex

data:
  path: ../../sample_data/panel.csv
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_wage: ln(pay / hours)
  where: age between 20 and 60

controls:
  categorical: [year]
  polynomial:
    - {column: age, degree: 3, flat_at: 40}

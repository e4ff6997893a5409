# Azkarate-Askasua and Zerecero (2024), section 5.2 and Table 2: the decomposition under five assumptions on the errors.
#
#   akmboot run clustering.yaml
#
# The table is printed, and written as models.tex.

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
  treatment: residualize   # this and the next are the paper's rules

errors: {stayers: independent}

models:
  homoscedastic: {errors: {estimator: homoscedastic}}
  observation: {errors: {cluster: observation}}
  match: {}
  occupation: {errors: {cluster: [worker_id, occupation], stayers: independent}}
  kss_sample: {sample: {selection: worker}}

# The paper's last column is this estimator on kss_sample. It does not exist for clusters of worker and occupation.
comparisons: [kss_projection]

output:
  dir: ../results-clustering

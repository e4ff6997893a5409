# Azkarate-Askasua and Zerecero (2024), section 5.4 and Table 4: women and men, in two periods that are fitted apart.
#
#   akmboot run gender.yaml
#
# The table is models_by_gender.tex. As in the paper, each period has one fit for both genders.

data:
  path: ../../sample_data/panel.csv
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_wage: ln(pay / hours)
    sex: case when female = 1 then 'women' else 'men' end
  where: age between 20 and 60

controls:
  categorical: [year]
  polynomial:
    - {column: age, degree: 3, flat_at: 40}
  treatment: residualize   # this and the next are the paper's rules

errors: {stayers: independent}

models:
  early: {where: year <= 2017}
  late: {where: year > 2017}

groups:
  gender: [sex]

report:
  title: Women and men

output:
  dir: ../results-gender

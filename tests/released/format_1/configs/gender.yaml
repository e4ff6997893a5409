# Azkarate-Askasua and Zerecero (2024), section 5.4 and Table 4: women and men, in two periods that are fitted apart.
#
#   akmboot run gender.yaml --set output.dir=early --set "data.where=age between 20 and 60 and year <= 2017"
#   akmboot run gender.yaml --set output.dir=late --set "data.where=age between 20 and 60 and year > 2017"
#   akmboot compare early late --by gender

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

groups:
  gender: [sex]

report:
  title: Women and men

output:
  dir: ../results-gender

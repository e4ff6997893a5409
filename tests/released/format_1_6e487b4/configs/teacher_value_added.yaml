# The one-way model: the variance of teachers' value added, net of the noise in each teacher's estimate.
# It has no firms, and the teachers take the workers' place.
#
# It expects one row for each student and year, with the columns
#   teacher_id, year, last_score and score.

data: {path: panel.dta, worker: teacher_id, firm: [], outcome: score}

controls:
  categorical: [year]
  polynomial: [{column: last_score, degree: 3}]

# Whatever a class shares in one year is an error. Teachers with a single class are left out.
errors:
  cluster: [teacher_id, year]

inference: true

labels:
  effects: {worker: teacher}

# Test scores as the sum of a student's, a school's and a teacher's effect. Students take the workers' place, and
# schools the firms'. Teachers who change schools tell those two effects apart, so only schools that they link are kept.
#
# It expects one row for each student and year, with the columns
#   student_id, school_id, teacher_id, year, grade and score.

data:
  path: panel.dta
  worker: student_id
  firm: school_id
  effects: {teacher: teacher_id}
  period: year
  outcome: score

controls:
  categorical: [[grade, year]]

# Whatever a class shares in one year is an error, and no part of its teacher's effect.
errors:
  cluster: [school_id, teacher_id, year]

labels:
  effects: {worker: student, firm: school}

# The sample of Azkarate-Askasua and Zerecero (2024), appendix D, from the French BTS-Postes.
#
# It expects one row for each job and year, with the BTS variables below and these five added:
#   IDENT     a worker identifier that holds across years (Babet, Godechot and Palladino, 2022)
#   YEAR
#   ZEMP2020  the 2020 commuting zone of the municipality COMT
#   SMIC      that year's hourly minimum wage
#   CPI       that year's consumer price index
# The casts let it work whether the codes are stored as text or as numbers.

data:
  path: bts/*.parquet
  worker: IDENT
  firm: [SIREN, ZEMP2020]   # a firm's establishments in one zone count as one
  period: YEAR
  outcome: log_wage
  derive:
    wage: S_BRUT / NBHEUR
    log_wage: ln(wage / CPI)
    # Recorded ages disagree across years, so age is counted on from the first appearance.
    age: YEAR + first_value(AGE - YEAR) over (partition by IDENT order by YEAR)
    pcs: upper(cast(PCS as text))
    occupation: left(pcs, 2)
    female: cast(SEXE as int) = 2
  where: >-
    YEAR between 2015 and 2019
    and cast(PPS as int) = 1
    and TYP_EMPLOI = 'O'
    and cast(DOMEMP as int) between 6 and 9
    and cast(DOMEMP_EMPL as int) between 6 and 9
    and cast(REGT as int) > 6 and cast(REGT as int) <> 99
    and age between 20 and 60
    and cast(SEXE as int) in (1, 2)
    and IR_NBHEUR = 'D'
    and DUREE >= 90 and NBHEUR >= 100 and NBHEUR <= 24 * DUREE
    and wage between 0.8 * SMIC and 1000 * SMIC
    and occupation not in ('10', '99')
    and pcs not in (
      '331A', '333A', '333B', '333C', '333D', '334A', '335A', '451A', '451B', '451C', '452A', '452B', '521A', '521B',
      '522A', '523A', '523B', '523C', '523D', '524A', '524B', '524C', '524D', '525C', '531A', '531B', '531C', '532A',
      '532B', '532C', '533A')
  # An identifier with two main jobs in one year has been matched wrongly.
  drop_workers_where: count(*) over (partition by IDENT, YEAR) > 1

controls:
  categorical: [YEAR]
  polynomial:
    - {column: age, degree: 3, flat_at: 40}

groups:
  market: [ZEMP2020, occupation]
  gender: [female]
  age: [age]

# Newsvendor: what to order before a season, so that a bad one still pays
#
# demand.csv holds 1,000 simulated seasons, with one column for each product.
name: newsvendor
variables:
  order: {like: demand, lower: 0, upper: 2000}  # units, labelled by the table's columns
data:
  price: [120, 45, 25, 90, 18]  # in the order of the table's columns
  cost: [70, 22, 10, 55, 6]
  budget: 60000
  worst_profit: 15000
scenarios:
  file: demand.csv
random:
  demand: {columns: all}
define:
  profit: price @ minimum(order, demand) - cost @ order  # what is not sold is lost
maximize: mean(profit)
subject_to:
  bad_season: cvar(-profit, 0.9) <= -worst_profit  # the mean profit in the worst 10% of seasons
  spending: cost @ order <= budget
options:
  relative_tolerance: 1e-4

# Storage: a battery's schedule for a day, with a floor on the profit of bad days
#
# The schedule is fixed before the prices are known. power.csv holds 365 simulated days of hourly
# prices for one MWh.
name: storage
variables:
  charge: {like: price, lower: 0, upper: power}  # MW in each hour
  discharge: {like: price, lower: 0, upper: power}
data:
  power: 25
  capacity: 100  # MWh
  first_level: 50
  efficiency: 0.92  # each way
  wear: 0.5  # for each MW by which the output changes
  worst_profit: 1050  # the least mean profit of the worst 5% of days
scenarios: {file: power.csv}
random:
  price: {columns: "hour_*"}
define:
  output: discharge - charge
  level: first_level + cumsum(efficiency * charge - discharge / efficiency)
  profit: price @ output - wear * sum(abs(diff(output)))
maximize: mean(profit)
subject_to:
  room: 0.1 * capacity <= level <= capacity
  refilled: level[-1] == first_level
  bad_days: cvar(-profit, 0.95) <= -worst_profit
options:
  relative_tolerance: 1e-6

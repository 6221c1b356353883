# Capacity expansion: which plants to build, so that bad years stay affordable
#
# Plants are built before the year is known, and dispatched in each of its three seasons. The growth
# of demand, the wind and the price of gas are independent, and make 36 scenarios. Money is in
# thousands, power in MW and time in thousands of hours. The figures are invented.
name: capacity
variables:
  built: {labels: [nuclear, gas, peaker, wind], lower: 0}
data:
  annuity: [420, 95, 50, 110]  # for one MW, in the order of `built`
  running: [12, 8, 12, 0]  # for one MWh, before fuel
  gas_used: [0, 1.8, 2.9, 0]
  firm: [0.9, 0.9, 0.95, 0]  # the share of each plant that is always available
  windy: [0, 0, 0, 1]
  hours: [0.3, 3.5, 4.96]  # peak, day and night
  load: [1000, 760, 520]
  lost_load: 2000  # the price of one MWh that is not served
  worst_bill: 240000
random:
  growth: {values: [0.95, 1, 1.08, 1.2], probabilities: [0.2, 0.4, 0.3, 0.1]}
  wind: {values: [0.2, 0.32, 0.4]}
  gas: {values: [18, 28, 70], probabilities: [0.3, 0.6, 0.1]}
recourse:
  operation:
    variables:
      output: {labels: [[nuclear, gas, peaker, wind], [peak, day, night]], lower: 0}
      unserved: {labels: [peak, day, night], lower: 0}
    define:
      available: (firm + wind * windy) * built
    minimize: (running + gas * gas_used) @ output @ hours + lost_load * hours @ unserved
    subject_to:
      plants: output <= available[:, None]
      balance: sum(output, axis=0) + unserved == growth * load
minimize: annuity @ built + mean(operation)
subject_to:
  bad_years: cvar(operation, 0.9) <= worst_bill
options:
  relative_tolerance: 1e-6

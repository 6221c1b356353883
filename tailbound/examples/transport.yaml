# Transport: the flows from plants to markets that keep bad weeks cheap
#
# Shipments are fixed before the week's orders are known. orders.csv holds 400 simulated weeks, in
# pallets. A shortfall is bought in locally, and a surplus is sold off. Fuel prices are independent
# of the orders, so the 400 weeks and 3 prices make 1,200 scenarios, and the answer is exact.
name: transport
variables:
  flow: {like: freight, lower: 0}  # a matrix, with the labels of freight's rows and columns
data:
  freight:  # for one pallet
    Leeds: {Bristol: 34, Glasgow: 31, London: 29, Norwich: 27}
    Cardiff: {Bristol: 11, Glasgow: 55, London: 24, Norwich: 39}
    Dover: {Bristol: 30, Glasgow: 66, London: 14, Norwich: 25}
  capacity: {Leeds: 420, Cardiff: 260, Dover: 300}
  bought_at: 120
  sold_at: 8
  most_from_one: 0.8  # of a market's pallets
scenarios: {file: orders.csv}
random:
  orders: {columns: all}
  fuel: {values: [0.9, 1, 1.4], probabilities: [0.3, 0.6, 0.1]}
define:
  delivered: sum(flow, axis=0)
  trade: bought_at * pos(orders - delivered) - sold_at * pos(delivered - orders)
  cost: fuel * sum(freight * flow) + sum(trade)
minimize: cvar(cost, 0.9)
subject_to:
  plants: sum(flow, axis=1) <= capacity
  second_source: flow <= most_from_one * delivered
options:
  relative_tolerance: 1e-6

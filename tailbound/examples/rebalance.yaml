# Rebalance: from a price file, under sector, position and turnover limits
#
# prices.csv holds two years of simulated closing prices, newest first. assets.csv lists each
# ticker's sector, cap and present holding, in another order and with one ticker to spare. The two
# files are matched by ticker.
name: rebalance
variables:
  w: {like: r, lower: 0, upper: assets.cap, sum: 1}
data:
  assets: {file: assets.csv, index: ticker}
  most_traded: 0.3  # sweep this number to see what trading buys
scenarios:
  file: prices.csv
  returns: simple  # the dates put the rows in order
random:
  r: {columns: all}
define:
  exposure: groups(assets.sector) @ w  # one row for each sector
  trade: w - assets.held
minimize: cvar(-r @ w, 0.95)
subject_to:
  sectors: 0.15 <= exposure <= 0.35
  turnover: norm(trade, 1) <= most_traded
  core: w["CHIP"] >= 0.05
options:
  relative_tolerance: 1e-4

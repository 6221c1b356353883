# Farmer: what to plant now, and what to buy and sell once the weather is known
#
# The problem is from Birge and Louveaux, "Introduction to Stochastic Programming". With no
# aversion to risk, the best plan is 170, 80 and 250 acres, for a mean profit of 108,390.
name: farmer
variables:
  acres: {labels: [wheat, corn, beets], lower: 0}
data:
  planting: [150, 230, 260]  # for an acre
  usual: [2.5, 3, 20]  # tons from an acre
  feed: [200, 240]  # tons of wheat and corn for the cattle
  bought_at: [238, 210]
  sold_at: [170, 150, 36, 10]  # beets fetch 36 up to a quota, and 10 beyond it
  aversion: 0  # to the worst harvests; sweep it from 0 to 2
random:
  weather: {values: [0.8, 1, 1.2]}
define:
  crop: weather * usual * acres
  profit: trade - planting @ acres
recourse:
  trade:  # decided after the harvest; its name stands for the best that can then be done
    variables:
      buy: {labels: [wheat, corn], lower: 0}
      sell: {labels: [wheat, corn, beets, beets over quota], lower: 0, upper: [null, null, 6000, null]}
    maximize: sold_at @ sell - bought_at @ buy
    subject_to:
      cattle: crop[:2] + buy - sell[:2] >= feed
      beets: sell[2] + sell[3] <= crop[2]
maximize: mean(profit) - aversion * cvar(-profit, 0.8)
subject_to:
  land: sum(acres) <= 500

"""The plans that put a price on being predictable, or on what a trial has little of.

- The two coins pay for being predictable. `priced` is their coin, and `calibration` finds its
  price. `exact` solves their plan over a lookahead's tree, and `length_table` over one number.
- The optimal coin gets that number from `radial`. The balanced coin, whose plan is `balance`, gets
  it from `profiles` and `imbalance`.
- `rations` prices a limited supply and a trial's places.
- `endings` is what all three know of when the trial may stop.
"""

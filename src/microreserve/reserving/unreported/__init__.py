"""The claims that have happened and are not yet reported: how many, when, and at what cost.

`estimate` follows one forecast from the fitted laws to `ibnr_count` and `ibnr_amount`. Its words:

tick      A day; or the week or month of a file whose dates are no finer.
group     Claims that the delay law says are reported at a like speed.
band      A range of delays: single ticks at first, then ever wider.
block     A run of accident dates with one level of accidents: single ticks for the newest.
cell      One group, accident tick or block, and band.
stretch   A run of accident dates in a group with enough reported claims to show their features.
exposure  What the accidents follow, up to their level: the claims expected of the policies in
          force, or 1 without policies; times the calendar's rhythm, and 0 once cover has ended.
"""

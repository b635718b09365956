"""Draws a network's one-line diagram, for the operator's web page and for plots.

`sheets` builds the drawing. `layout` places its points, `routes` finds paths for its lines, and
`zones` says which parts are live. `plot` saves a plan as a picture. `switching_order` and
`order_files` make the sheet that operators and crews work from.
"""

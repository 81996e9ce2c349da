"""The descent: the stability centre, the step size, the metric and the variables' units.

state       `Descent`, with all that the part offers
step_size   the proximal parameter, and the length of a probe
bfgs        the update of the metric, or its dilation
diagonal    a scale for each of many variables, from secants
units       a unit for each variable, from the start and from the slopes
sizes       how large values, slopes and moves have been
"""

from plbl._methods.adaptive.descent.state import Descent

__all__ = ["Descent"]

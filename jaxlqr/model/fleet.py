from jaxlqr.model.kinds import MOST_PLANTS as MOST_PLANTS  # FORWARD
from jaxlqr.model.kinds import NO_OUTPUTS as NO_OUTPUTS  # FORWARD
from jaxlqr.model.kinds import Fleet as Fleet  # FORWARD

"""Names for the arrays that one run carries."""

from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Time = Int[Array, ""]  # steps taken since the run began
Code = Int[Array, ""]  # a Status
Key = UInt32[Array, "2"]  # the seed's two halves
State = Float[Array, " dx"]
Input = Float[Array, " du"]
Gain = Float[Array, "du dx"]
Deviation = Float[Array, "du du"]  # u = gain x + deviation g, with g standard normal

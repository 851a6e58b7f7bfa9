"""A Gaussian belief about [A B] in factors: the model, plus noise_root E data_root for a standard normal matrix E.

That form needs no matrix larger than dx + du, and stays accurate when noise comes in few directions. A basis then
narrows E, with the prior of posterior.py: flat within the basis, and of the spread that the data suggest outside it.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlqr.learners.beliefs.posterior import spreads_of, units_of
from jaxlqr.linalg.lapack import eigh
from jaxlqr.linalg.semidefinite import floored_cholesky
from jaxlqr.model.basis import Basis, frame, unvec, vec
from jaxlqr.model.basis_rows import history_of, of_outputs
from jaxlqr.model.history import History
from jaxlqr.model.statistics import Statistics, of_first

_RESOLVED = 1e-13  # the least eigenvalue that counts, over the largest


class Belief(NamedTuple):
    """The belief of `SelfTuning` and `Stabilising`. Unlike a `Posterior`, it is cheap for large models."""

    model: Float[Array, "dx dz"]
    noise_root: Float[Array, "dx rows"]  # of E. For a history, only the outputs have noise
    data_root: Float[Array, "dz dz"]  # its square is the inverse of G
    kept: Float[Array, "rows*dz rows*dz"] | None = None  # with a basis, vec(E) is this times a standard normal vector

    @classmethod
    def of(cls, data: Statistics, history: History | None = None) -> Self:
        """The belief from the data alone, with no basis."""
        if history:
            model, noise_root, root, _ = cls.of(of_first(data, history.dy))
            return cls(history.model(model), jnp.pad(noise_root, ((0, history.size - history.dy), (0, 0))), root)
        G = data.G + jnp.diag(jnp.where(jnp.diag(data.G) > 0, 0, 1e-50))  # for a state that never moves
        root = floored_cholesky(G)[1]
        explained = data.Y @ root.T
        model = explained @ root
        model += (data.Y - model @ G) @ root.T @ root  # takes out the floor's bias
        residuals = floored_cholesky(data.V - explained @ explained.T, 10 * jnp.diag(data.V))[0]
        return cls(model, residuals / jnp.sqrt(jnp.maximum(data.steps - len(G), 1)), root)

    @property
    def rows(self) -> int:
        return self.noise_root.shape[1]

    @property
    def noise_cov(self) -> Array:
        return self.noise_root @ self.noise_root.T

    def within(self, basis: Basis, data: Statistics, checked: bool, dx: int = 0) -> tuple["Belief", "Belief"]:
        """Narrow the belief by a basis: for the likeliest spread outside it, and for the widest that is plausible.

        One spread for all directions overlooks an error that only exploration shows. If the basis is `checked`, it may
        change that part of the fit by no more than chance explains. `dx` is the number of states, where that is not the
        number of rows, as for a history's outputs.
        """
        if history := history_of(basis):
            rows = self._replace(model=self.model[: history.dy], noise_root=self.noise_root[: history.dy])
            both = rows.within(of_outputs(basis), data, checked, history.size)
            first, second = (self._replace(model=history.model(each.model), kept=each.kept) for each in both)
            return first, second
        if basis.dim == self.model.size:
            return self, self
        units = units_of(data, self.noise_cov, basis)
        outside = unvec(frame(basis, units)[:, basis.dim :].T, len(units)) / units[None]
        # Turn to directions outside the basis whose errors are independent.
        variances, turn = eigh((errors := vec(self.whitened(outside))) @ errors.T)
        deviations = jnp.sqrt(variances := jnp.maximum(variances, _RESOLVED * variances[-1]))
        misfit, axes = turn.T @ vec(outside) @ vec(self.model - basis.offset), turn.T @ errors / deviations[:, None]

        def given(spread: Array) -> Belief:
            left = spread / (spread + variances)  # of each direction's misfit, and of its variance
            change = unvec(((1 - left) * misfit / deviations) @ axes, len(units))
            if checked:
                of_inputs = np.s_[:, dx or len(units) :]
                by_inputs = change[of_inputs]
                allowed = jnp.minimum(max(by_inputs.size - 2, 1) / jnp.sum(by_inputs**2), 1)
                change = change.at[of_inputs].multiply(allowed)
            kept = jnp.eye(axes.shape[1]) - axes.T @ ((1 - jnp.sqrt(left))[:, None] * axes)
            return self._replace(model=self.model - self.noise_root @ change @ self.data_root, kept=kept)

        scores, information = misfit / variances, 1 / variances
        likeliest, widest = spreads_of(scores, information, jnp.mean((given(jnp.zeros(())).model / units) ** 2))
        return given(likeliest), given(widest)

    def after(self, G: Array) -> "Belief":
        """The belief as narrow as it would be with the data of this G."""
        return self._replace(data_root=floored_cholesky(G)[1])

    def whitened(self, slopes: Float[Array, "k dx dz"]) -> Float[Array, "k dx dz"]:
        """Turn slopes with respect to [A B] into those with respect to E."""
        return self.noise_root.T[None] @ slopes @ self.data_root.T[None]

    def error_rows(self, slopes: Float[Array, "k dx dz"]) -> Array:
        """Rows whose squares sum to the variances of the functions with these slopes. See `measured`."""
        whitened = self.whitened(slopes)
        return whitened.reshape(-1, len(self.data_root)) if self.kept is None else vec(whitened) @ self.kept

    def steepest(self, slope: Float[Array, "dx dz"]) -> Float[Array, "dx dz"]:
        """The error of one deviation that most raises a function with this slope."""
        rise = self.error_rows(slope[None])
        error = rise if self.kept is None else unvec(self.kept @ rise[0], self.rows)
        return self.noise_root @ error @ self.data_root / (jnp.linalg.norm(rise) + 1e-300)

    def measured(self, z: Float[Array, "k dz"]) -> Array:
        """What steps from these [x; u] see of the error, in the columns of `error_rows`.

        Without a basis the rows of E are alike and independent, so one stands for all.
        """
        whitened = z @ self.data_root.T
        return whitened if self.kept is None else jnp.kron(whitened, jnp.eye(self.rows)) @ self.kept

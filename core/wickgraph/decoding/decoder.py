"""The decoder: reading what a caller gives, and choosing the way to decode."""

import os
import sys
import warnings
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from wickgraph.autodiff.framework import Framework, require_width
from wickgraph.autodiff.row_function import Operands
from wickgraph.decoding import error_model
from wickgraph.decoding.engine import MARGINAL_TOLERANCE, require_possible
from wickgraph.decoding.error_model import ErrorModel
from wickgraph.decoding.hosts import DecodingHost, InThisProcess
from wickgraph.decoding.learning import DecoderFit
from wickgraph.decoding.likelihood import Likelihood
from wickgraph.decoding.reading import read_priors, read_shots, unpacked_shots
from wickgraph.inputs.labels import by_number
from wickgraph.inputs.types import MatrixLike, NumbersLike
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.isolation import isolated

if TYPE_CHECKING:
    import jax
    import stim

METHODS = (PFAFFIAN, "auto", "passing")


class Decoder:
    """A maximum-likelihood decoder.

    Args:
        dem: A `stim.DetectorErrorModel`, its text, or the path of its file.
        method: With "pfaffian", each error may flip at most two detectors, and the graph that they form must be planar
            or lie on a small surface. "auto" also decodes any narrow model exactly. "passing" is approximate, and takes
            errors that ^ splits among several such graphs.

    >>> decoder = wg.Decoder("error(0.1) D0 D1 L0")
    >>> decoder.detector_count, decoder.observable_count, decoder.probabilities
    (2, 1, array([0.1]))
    """

    fit_report: DecoderFit | None = None  # of the fit that made this decoder

    @isolated
    def __init__(
        self, dem: "stim.DetectorErrorModel | str | os.PathLike[str] | ErrorModel", method: str = PFAFFIAN
    ) -> None:
        if method not in METHODS:
            raise WickgraphError("invalid_method", f"method: got {brief(method)}. Give one of {', '.join(METHODS)}.")
        if isinstance(dem, os.PathLike) or (isinstance(dem, str) and error_model.is_path(dem)):
            dem = error_model.text_of_dem(dem)
        from_stim = sys.modules["stim"].DetectorErrorModel if "stim" in sys.modules else str
        if not isinstance(dem, (str, ErrorModel, from_stim)):
            raise WickgraphError(
                "invalid_dem",
                f"dem: got a {type(dem).__name__}. Give a stim.DetectorErrorModel, its text or its path, for "
                "instance from circuit.detector_error_model().",
            )
        self._model = dem if isinstance(dem, ErrorModel) else error_model.from_text(str(dem), method != PFAFFIAN)
        self._method = method
        self.__host__: DecodingHost = InThisProcess(self._model, method)

    @classmethod
    def from_check_matrix(
        cls, checks: MatrixLike, probabilities: NumbersLike, observables: MatrixLike, method: str = PFAFFIAN
    ) -> Self:
        """Make a decoder from matrices of 0 and 1 with a column for each error.

        Args:
            checks: [detector, error].
            probabilities: [error], or one for all.
            observables: [observable, error].
            method: As in `Decoder`.

        Returns:
            The decoder.

        >>> wg.Decoder.from_check_matrix([[1, 1, 0], [0, 1, 1]], 0.1, [[1, 0, 0]]).detector_count
        2
        """
        return cls(error_model.from_matrices(checks, probabilities, observables, method != PFAFFIAN), method)

    @property
    def probabilities(self) -> Array:
        """The probability of each error, in the order of the columns, or of the text with its repeats written out."""
        return self._model.probabilities.copy()

    @property
    def detector_count(self) -> int:
        """The number of detectors, which is the length of a shot."""
        return self._model.detector_count

    @property
    def observable_count(self) -> int:
        """The number of logical observables."""
        return int(self._model.flips.shape[1])

    @property
    def dem(self) -> str:
        """The error model, as stim's text."""
        return self._model.as_text()

    @property
    def method(self) -> str:
        """The way that it decodes: "pfaffian", "contraction" or "passing"."""
        return self.__host__.engine_for(None).method

    @property
    def is_exact(self) -> bool:
        """Whether its answers are exact. Those of "passing" are estimates."""
        return self._method != "passing"

    @isolated
    def decode_batch(
        self,
        shots: NumbersLike,
        probabilities: NumbersLike | None = None,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
    ) -> Array:
        """Find the most likely flips of the observables.

        Args:
            shots: [shot, detector] of 0 or 1.
            probabilities: [shot, error] or [error], in place of the model's own. An erasure is a probability of 1/2.
            bit_packed_shots: Whether a shot comes as bytes, with detector 0 as the lowest bit.
            bit_packed_predictions: Whether to pack the result in that way.

        Returns:
            [shot, observable] of 0 or 1.

        >>> decoder = wg.Decoder.from_check_matrix([[1, 1, 0], [0, 1, 1]], 0.1, [[1, 0, 0]])
        >>> decoder.decode_batch([[1, 0], [1, 0]], [[0.1, 0.1, 0.1], [0.1, 0.5, 0.5]]).tolist()
        [[1], [0]]
        """
        own, priors = self._read(
            unpacked_shots(shots, self.detector_count) if bit_packed_shots else shots, probabilities
        )
        budget.require_memory(8 * len(own) * self.observable_count, "The predictions for these shots")
        predictions = self.__host__.engine_for(priors).decide(own, priors)
        return np.packbits(predictions, axis=1, bitorder="little") if bit_packed_predictions else predictions

    @isolated
    def log_probabilities(self, shots: NumbersLike, probabilities: NumbersLike | None = None) -> Array:
        """Compute ln P of the detections with each set of flips, to 1e-10 of its size however unlikely.

        Args:
            shots, probabilities: As in `decode_batch`.

        Returns:
            [shot, 2^observables], with observable 0 as the lowest bit. It is -inf where no errors can give that.

        >>> decoder = wg.Decoder.from_check_matrix([[1, 1]], [0.1, 0.2], [[1, 0]])
        >>> np.exp(decoder.log_probabilities([[1]]))
        array([[0.18, 0.08]])
        """
        (own, priors), width = self._read(shots, probabilities), min(self.observable_count, 62)
        budget.require_memory(32 * (len(own) + 1) << width, f"A table for {self.observable_count} observables")
        return self.__host__.engine_for(priors).log_probabilities(own, priors)

    @isolated
    def error_marginals(self, shots: NumbersLike, probabilities: NumbersLike | None = None) -> Array:
        """Compute the probability of each error, given the detections, to 1e-7.

        Args:
            shots, probabilities: As in `decode_batch`.

        Returns:
            [shot, error].

        >>> wg.Decoder.from_check_matrix([[1, 1]], [0.1, 0.2], [[1, 0]]).error_marginals([[1]])
        array([[0.3077, 0.6923]])
        """
        own, priors = self._read(shots, probabilities, by_error=True)
        logs, marginals = self.__host__.engine_for(priors).posterior(own, priors, MARGINAL_TOLERANCE)
        require_possible(logs > -np.inf)
        return marginals

    @isolated
    def likeliest_errors(self, shots: NumbersLike, probabilities: NumbersLike | None = None) -> Array:
        """Find a likeliest set of errors among those that give the detections and the flips of `decode_batch`.

        Args:
            shots, probabilities: As in `decode_batch`.

        Returns:
            [shot, error] of 0 or 1. Where a matching cannot find it, an integer program does, which may take long.

        >>> wg.Decoder.from_check_matrix([[1, 1, 1]], [0.2, 0.15, 0.1], [[0, 1, 1]]).likeliest_errors([[1]]).tolist()
        [[0, 1, 0]]
        """
        own, priors = self._read(shots, probabilities, by_error=True)
        return self.__host__.likeliest_errors(own, priors)

    def log_likelihood(self, shots: NumbersLike, probabilities: NumbersLike | None = None) -> "jax.Array":
        """Compute ln P(detections) as a JAX function, with its gradient by the probabilities.

        Args:
            shots: [..., detector] of 0 or 1. They may be traced.
            probabilities: [..., error], by default the model's own. A PyTorch tensor gives a tensor.

        Returns:
            [...], which is -inf for a shot that no errors can give. Its second derivatives are NaN.

        >>> decoder = wg.Decoder("error(0.1) D0")
        >>> print(jax.grad(lambda p: decoder.log_likelihood([[1], [0]], p).sum())(np.array([0.2])))
        [3.75]
        """
        framework: Framework
        if hasattr(probabilities, "requires_grad"):
            from wickgraph.autodiff.torch_functions import Torch

            framework = Torch()
        else:
            from wickgraph.autodiff.jax_framework import JAX

            framework = JAX
        count = len(self._model.probabilities)
        own = self.probabilities if probabilities is None else by_number("error", count, probabilities, "probabilities")
        rows = framework.rows(own, count, "one probability for each error")
        events = framework.array(by_number("detector", self.detector_count, shots, "shots"))
        require_width(events.shape, self.detector_count, "a 0 or 1 for each detector", "shots")
        return framework.together(  # type: ignore[no-any-return]
            lambda priors, given: framework.checked(self._likelihood, Operands.of(priors, given=given))[0],
            rows,
            events,
        )

    @isolated
    def fit(self, shots: NumbersLike) -> Self:
        """Learn the errors' probabilities from detections, starting from this decoder's.

        Args:
            shots: [shot, detector] of 0 or 1.

        Returns:
            A decoder under which they are most likely, with a `DecoderFit` as its `fit_report`. Errors that are
            certain, impossible or flip no detector keep their probabilities.

        >>> fitted = wg.Decoder("error(0.1) D0 L0").fit([[1], [0], [0], [0]])
        >>> fitted.probabilities.round(2), fitted.fit_report.standard_errors.round(2)
        (array([0.25]), array([0.22]))
        """
        if len(own := read_shots(shots, self.detector_count)) == 0:
            raise WickgraphError("invalid_shots", "shots: there are none to learn from. Give at least one.")
        probabilities, report = self.__host__.fitted(own)
        if not report.converged:
            warnings.warn("The fit stopped short of the most likely probabilities. Fit its result again.", stacklevel=2)
        decoder = type(self)(self._model._replace(probabilities=probabilities), self._method)
        decoder.fit_report = report
        return decoder

    def __repr__(self) -> str:
        sizes = f"{self.detector_count} detectors, {len(self._model.ends)} errors, {self.observable_count} observables"
        return f"Decoder({sizes}{', approximate' * (not self.is_exact)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._method), {"fit_report": self.fit_report}

    def _read(self, shots: Any, probabilities: Any, by_error: bool = False) -> tuple[Array, Array | None]:
        return _read(self.detector_count, len(self._model.probabilities), shots, probabilities, by_error)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(partial(detection_likelihood, self))


def _read(detectors: int, errors: int, shots: Any, probabilities: Any, by_error: bool) -> tuple[Array, Array | None]:
    own = read_shots(shots, detectors)
    budget.require_memory(48 * len(own) * errors * by_error, "An answer for each error of these shots")
    return own, read_priors(probabilities, len(own), errors) if len(own) else None


def detection_likelihood(decoder: Decoder, shots: Any, probabilities: Any, gradient: bool) -> tuple[Array, Array]:
    """Compute `Decoder.log_likelihood` and its gradient without JAX."""
    own, priors = _read(decoder.detector_count, len(decoder.probabilities), shots, probabilities, gradient)
    return decoder.__host__.likelihood(own, priors, gradient)

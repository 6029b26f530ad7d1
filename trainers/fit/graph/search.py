"""Fitting restarts to a walk, and choosing the best."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.backend import find_device
from torchsr.core.errors import UserError
from torchsr.core.indexing import padded
from torchsr.core.threads import cores, each_agent, torch_threads
from torchsr.cscg import placement, scan
from torchsr.cscg.base import CloneModel
from torchsr.cscg.model import CSCG
from torchsr.cscg.search import Found, search
from torchsr.cscg.sparse import SparseCSCG
from torchsr.cscg.walk import Walk
from torchsr.trainers.fit.graph.denoising import Denoiser
from torchsr.trainers.fit.graph.options import GraphOptions
from torchsr.trainers.fit.graph.result import Labels
from torchsr.trainers.train.capacity import free_memory, size_text

MOST_CLONES, MOST_STATES, ROWS_PER_CLONE = 32, 1024, 4  # bounds on the default
ROW_PRIOR = 0.1  # the Dirichlet's weight over all next states; more would merge real places in short data
PSEUDOCOUNT, FEW_SYMBOLS = 2e-3, 8  # beyond so many symbols it shrinks, so that its sum over a row does not grow
DENSE_SYMBOLS, DENSE_SHARE = 64, 0.25  # a graph of more symbols is sparse, unless its data have this share of all pairs
FULL = 0.9  # of a symbol's clones; a search that lacks clones often leaves a few unused
SEARCH_ITERATIONS = 100  # of EM, about, in a restart's search
MOST_PASSES = 10_000_000  # of EM over the walk
HELD_OUT = 10  # one row in so many, at the end
AT_ONCE_BYTES = {"cpu": 1 << 30, "cuda": 16 << 30}  # for the restarts that run together

Report = Callable[[float], None]


class Outcome(NamedTuple):
    model: CloneModel
    """The best restart alone."""
    curves: Float[Tensor, "restart iteration"]
    """Bits per step through EM."""
    metrics: dict[str, float]


class Fitter:
    def __init__(self, walk: Walk, labels: Labels, options: GraphOptions, most: int | None = None) -> None:
        """Unless the options give their number, a symbol has up to ``most`` clones."""
        self.walk, self.labels, self.options = walk, labels, options
        self.device, self.threads = find_device(options.device), options.threads or cores()
        symbols = len(labels.observations)
        rows = torch.bincount(walk.symbols, minlength=symbols)
        self.supported = (rows // ROWS_PER_CLONE).clamp(min=1)
        """The most clones that each symbol has rows for."""
        most = most or min(MOST_CLONES, max(MOST_STATES // symbols, 2))
        self.clones = [options.clones] * symbols if options.clones else self.supported.clamp(max=most).tolist()
        self.pseudocount = options.pseudocount or PSEUDOCOUNT * min(1, FEW_SYMBOLS / symbols)
        self.moves = walk.links(symbols, len(labels.actions), torch.device("cpu")).moves
        few_pairs = 0 < self.moves.shape[1] < DENSE_SHARE * len(labels.actions) * symbols**2
        plain_em_with_noise = options.iterations and options.noise  # which counts every pair of states
        self.sparse = symbols > DENSE_SYMBOLS and few_pairs and not plain_em_with_noise
        self.concentration = ROW_PRIOR / sum(self.clones)
        self.fitted_rows = len(walk) - len(walk) // HELD_OUT
        self.backend = self._backend()
        self.notice = self._host_work() if self.device.type != "cpu" else None
        if self.backend == "fused":
            self.device = torch.device("cpu")
        self.chunk = self._restarts_that_fit()
        self._check_work()
        self.em_steps, self.em_seconds = 0, 0.0
        self.held_out = torch.empty(0)
        """ln p of each held-out row, under the graph that was fitted directly."""

    def is_full(self, model: CloneModel) -> bool:
        """Return whether a search has used about all the default clones of a symbol that has rows for more."""
        if self.options.clones or self.options.iterations:
            return False
        clones = torch.tensor(self.clones)
        return bool(((model.alive[0].sum(1) >= FULL * clones) & (self.supported > clones)).any())

    def _backend(self) -> str:
        if self.options.backend != "auto":
            return "fused" if self.options.backend == "fused" else "torch"
        sizes = self.options.restarts, len(self.walk), max(self.clones)
        return "torch" if placement.scan_pays(self.device, *sizes, self.threads) else "fused"

    def _host_work(self) -> str | None:
        if self.options.backend == "fused":
            return "A clone graph's fused kernels are for the CPU, so the fit stays on the host."
        if self.backend == "fused":
            return (
                f"The fit stays on the host, where {self.threads} thread(s) were timed as quicker than the card for so "
                "few rows and restarts. --backend torch puts its EM on the card."
            )
        return (
            None if self.options.iterations else "EM runs on the card; merging and splitting states stay on the host."
        )

    def _check_work(self) -> None:
        passes = self.options.restarts * (self.options.iterations or SEARCH_ITERATIONS)
        if passes > MOST_PASSES:
            raise UserError(f"--restarts times the iterations of each is {passes:,}, and the limit is {MOST_PASSES:,}.")

    def _restarts_that_fit(self) -> int:
        symbols, actions, most = len(self.labels.observations), len(self.labels.actions), max(self.clones)
        blocks = self.moves.shape[1]
        counts, messages = (
            4 * (blocks if self.sparse else actions * symbols**2) * most**2,
            8 * len(self.walk) * padded(most),
        )
        own = scan.BYTES * len(self.walk) * most if self.device.type != "cpu" else messages * (self.backend == "torch")
        each = counts + 24 * blocks * most * padded(most) + 64 * len(self.walk) + own
        shared = 3 * counts + min(self.threads, self.options.restarts) * (messages + 10 * counts)
        free = free_memory(self.device)
        if each + shared > free:
            raise UserError(
                f"{symbols:,} distinct observations with {most} clones and {actions:,} actions, over "
                f"{len(self.walk):,} rows, need {size_text(each + shared)} of memory, and {size_text(free)} is free. "
                "Use fewer --clones, or bin the observations into fewer labels."
            )
        return int(min((free - shared) // each, max(AT_ONCE_BYTES[self.device.type] // each, self.threads)))

    def _build(self, first: int, restarts: int) -> CloneModel:
        options, sizes = self.options, (len(self.labels.observations), len(self.labels.actions), self.clones)
        given: dict[str, Any] = {"agents": restarts, "pseudocount": self.pseudocount, "seed": options.seed}
        given |= {"first": first, "backend": self.backend, "threads": self.threads}
        if self.sparse:
            return SparseCSCG(*sizes, self.moves, **given).to(self.device)
        return CSCG(*sizes, **given, noise=(options.iterations and options.noise) or None).to(self.device)

    def _denoiser(self, restart: int) -> Denoiser:
        """It runs on the host, one restart to a thread."""
        sizes = len(self.labels.observations), len(self.labels.actions), self.clones
        given: dict[str, Any] = {"pseudocount": self.pseudocount, "seed": self.options.seed, "first": restart}
        model = SparseCSCG(*sizes, self.moves, **given, threads=1) if self.sparse else CSCG(*sizes, **given, threads=1)
        return Denoiser(model, self.walk, self.fitted_rows, self.concentration, self.options.noise)

    def _noisy_outcome(self, restarts: list[Denoiser], best: Denoiser) -> Outcome:
        assert best.best
        held_out, model = best.best.held_out, best.on_all_rows()
        assert model.noise is not None
        for found in (found for own in restarts for found in own.searches):
            self._note(found)
        metrics = _held_out_bits(held_out) | {"noise": float(model.noise)}
        model.threads = None
        curves = _side_by_side([torch.cat(own.curve) for own in restarts])
        return Outcome(model, curves, metrics | {"em_steps_per_second": self.em_steps / self.em_seconds})

    def run(self, report: Report) -> Outcome:
        """Unless it is told the noise, a first restart shows whether there may be any."""
        CSCG(1, clones=1, backend=self.backend).to(self.device).em(Walk([0, 0]), 1)  # compiling is not timed
        options = self.options
        if options.iterations or options.noise == 0:
            return self._direct(report)
        with torch_threads(1):
            first = self._denoiser(0)
            if options.noise or not first.first.exact:
                first.cycle()
            if not options.noise and not (first.best and first.best.score() > first.rival.score()):
                restarts = []
            else:
                restarts = each_agent(lambda k: self._converged(first, k, report), options.restarts, self.threads)
        best = max(restarts, key=lambda own: own.best.score() if own.best else -math.inf, default=None)
        if best and (options.noise or best.is_decisive()):
            return self._noisy_outcome(restarts, best)
        direct = self._direct(report)
        if best and best.beats(self.held_out):
            return self._noisy_outcome(restarts, best)
        return direct._replace(metrics=direct.metrics | {"noise": 0.0})

    def _converged(self, first: Denoiser, restart: int, report: Report) -> Denoiser:
        denoiser = self._denoiser(restart) if restart else first
        denoiser.converge()
        report(0.9 * (restart + 1) / self.options.restarts)
        return denoiser

    def _direct(self, report: Report) -> Outcome:
        """Fit the observations as they are."""
        options, curves, best = self.options, [], None
        for first in range(0, options.restarts, self.chunk):
            model = self._build(first, min(self.chunk, options.restarts - first))

            def share(done: float, first: int = first, size: int = len(model.counts)) -> None:
                report(0.9 * (first + done * size) / options.restarts)

            scores, curve = self._plain(model, share) if options.iterations else self._searched(model, share)
            curves += list(curve.cpu())
            k = int(scores.argmax())
            if best is None or scores[k] > best[0]:
                best = scores[k], first + k, model.counts[k].clone()
        assert best is not None
        model = self._build(best[1], 1)
        metrics: dict[str, float] = {}
        if options.iterations:  # the same restart again, blind to the held-out rows
            self._em(model, self.walk[: self.fitted_rows], None)
            metrics |= self._held_out(model)
            model.counts[0] = best[2]
        else:
            model.counts[0] = best[2]
            metrics |= self._held_out(self._polished(model, self.walk[: self.fitted_rows]))
            if self.fitted_rows < len(self.walk):
                self._take_in_the_rest(model)
            model = self._polished(model, self.walk)
        metrics["em_steps_per_second"] = self.em_steps / self.em_seconds
        report(1.0)
        if self.device.type != "cpu":  # it comes back as it is when it is loaded
            model.cpu()
            model.backend = "auto"
        return Outcome(model, _side_by_side(curves), metrics | ({"noise": options.noise} if options.noise else {}))

    def _em(self, model: CloneModel, walk: Walk, report: Report | None) -> Tensor:
        """A noise that the user has given stays as it is."""
        known = {"learn_noise": False} if self.options.noise else {}
        return model.em(walk, self.options.iterations or 0, report=report, **known)

    def _plain(self, model: CloneModel, report: Report) -> tuple[Tensor, Tensor]:
        began = time.perf_counter()
        curve = self._em(model, self.walk, report).cpu()
        self.em_steps += len(self.walk) * curve.numel()
        self.em_seconds += time.perf_counter() - began
        return -model.bits_per_step(self.walk), curve

    def _searched(self, model: CloneModel, report: Report) -> tuple[Tensor, Tensor]:
        found = search(model, self.walk[: self.fitted_rows], concentration=self.concentration, report=report)
        self._note(found)
        return found.evidence, found.bits

    def _note(self, found: Found) -> None:
        iterations = int(len(found.bits) + found.bits.diff().count_nonzero())  # some restarts stop early
        self.em_steps += found.states.shape[1] * iterations
        self.em_seconds += found.em_seconds

    def _take_in_the_rest(self, model: CloneModel) -> None:
        """The held-out rows may visit new places, so the search goes on over all rows."""
        search(model, self.walk, rounds=3, patience=1, concentration=self.concentration)

    def _polished(self, model: CloneModel, walk: Walk) -> CloneModel:
        """Return a copy without the clones that the search left empty, and with soft counts in place of the path's."""
        polished = self._build(0, 1)
        polished.load_state_dict(model.state_dict())
        edges, used = model.edges(), torch.zeros_like(model.alive)
        used.view(-1)[torch.cat([edges.source, edges.target]).to(used.device)] = True
        polished.keep(used | (~used.any(2, keepdim=True) & (torch.arange(model.most, device=used.device) == 0)))
        polished.em(walk, 20, 1e-4)
        return polished

    def _held_out(self, model: CloneModel) -> dict[str, float]:
        self.held_out = model.log_chances(self.walk)[0, self.fitted_rows :].cpu()
        return _held_out_bits(self.held_out)


def _held_out_bits(logs: Tensor) -> dict[str, float]:
    return {"held_out_bits_per_step": -float(logs.mean()) / math.log(2)} if len(logs) else {}


def _side_by_side(curves: list[Tensor]) -> Tensor:
    return torch.nn.utils.rnn.pad_sequence(curves, batch_first=True, padding_value=math.nan)

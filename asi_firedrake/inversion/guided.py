"""experimental"""
from dataclasses import dataclass

import numpy as np

from ..core import ledger
from ..core.linalg import multiply
from ..core.parallel import dot, total, extremes
from ..spectral.basis import extend, products
from ..spectral.eigen import refined_eigenpairs
from ..spectral.smoothing import Smoother
from .objective import Objective
from .strategy import Outcome, Position, Strategy
from .unknown import Unknown


@dataclass(frozen=True, kw_only=True)
class Guided(Strategy):
    modes: int | None = None
    inner_steps: int = 4
    memory: int = 20
    iterations_per_stage: int = 5
    last_iterations: int = 20
    penalty: float = 1.0
    eps0: float = 1.0
    eps_mid: float = 0.2
    eps_end: float = 0.02
    eps_rate: float = 0.6
    spatial: float = 0.0
    illum: float = 1.0
    edge: float = 0.0
    edge_len: float = 0.01
    edge_from: int = 4
    edge_all: bool = False
    sigma_mix: float = 0.5
    flow_len: float = 0.1
    avg_len: float = 0.04
    kappa: float = 0.03
    tol: float = 0.01
    debias: float = 0.0
    enrich: int = 1
    verbose: bool = False
    relative: bool = True

    def largest_dimension(self) -> int:
        return (self.modes or 16) + 3 * self.memory


    def iterate(self, objective: Objective, position: Position) -> Outcome:
        unknowns = objective.unknowns
        before = [u.w for u in unknowns]
        J = objective.at_iterate()
        g = objective.derivative()
        if position.iteration == 0:
            for u in unknowns:
                u.blocks["steps"] = u.blocks["changes"] = np.empty((0, len(u.w)))
        if position.iteration in (0, 2, 4, 8, 16):
            self._calibrate(objective, J, g, position)
        subs = [Subspace(self, u, gi, J, position, objective.noise_aware) for u, gi in zip(unknowns, g)]
        for _ in range(self.inner_steps):
            for s, gi in zip(subs, g):
                s.enrich(gi)
            H = self._hessian(subs)
            r = np.concatenate([s.reduced_gradient for s in subs])
            p = -np.linalg.solve(H, r)
            cuts = np.cumsum([s.size for s in subs])[:-1]
            F0 = J + sum(s.penalty(s.u.w) for s in subs)
            t = min(1.0, *(s.largest_fraction(pi) for s, pi in zip(subs, np.split(p, cuts))))
            old = [u.w for u in unknowns]
            for trial in range(8):
                Jn = objective.at_coefficients(np.split(t * p, cuts))
                F = Jn + sum(s.penalty(s.u.mapping.admissible(f)) for s, f in zip(subs, objective._fields))
                if F <= F0 + 1e-4 * t * (r @ p):
                    break
                t *= np.clip(-0.5 * t * (r @ p) / (F - F0 - t * (r @ p)), 0.1, 0.5) if np.isfinite(F) else 0.1
            else:
                objective.at_iterate()
                for u in unknowns:
                    u.blocks["steps"] = u.blocks["changes"] = np.empty((0, len(u.w)))
                break
            objective.accept()
            gn = objective.derivative()
            for s, w, a, b in zip(subs, old, g, gn):
                s.remember(s.u.w - w, b - a)
            self._scale(unknowns)
            if self.verbose:
                print(f"      t={t:.2f} F={F:.6e} dF={(F0-F)/F:.2e} sig={unknowns[0].numbers['sigma']:.2e} alpha={unknowns[0].numbers['alpha']:.2e}")
            J, g = Jn, gn
        step = max(u.operator.norm(u.w - w) / max(u.operator.norm(u.w - u.w0), 1e-300) for u, w in zip(unknowns, before))
        n = position.iteration + 1
        if n >= (self.last_iterations if position.last_stage else self.iterations_per_stage):
            return Outcome(step, "limit")
        if step < self.tol * (0.2 if position.last_stage else 2) and (not position.last_stage or n > self.edge_from + 4):
            return Outcome(step, "small step")
        return Outcome(step)

    def _calibrate(self, objective, J, g, position):
        unknowns = objective.unknowns
        if not objective.noise_aware:
            for u in unknowns:
                u.blocks["illumination"] = u.blocks["noise"] = np.ones((1, len(u.w)))
            return
        probes = [objective.noise_derivative(seed) for seed in range(2)]
        for i, u in enumerate(unknowns):
            sm, op = u.smoother, u.operator
            flow = np.mean([sm.flow(p[i], self.flow_len * sm.domain_size) ** 2 for p in probes], axis=0)
            power = np.mean([(p[i] / op.volumes) ** 2 for p in probes], axis=0)
            L = self.avg_len * sm.domain_size
            def smooth(f):
                f = f / op.mean(f)
                return np.exp(sm.average(~u.known * np.log(f + 1e-6), L) / np.maximum(sm.average(1.0 * ~u.known, L), 1e-6))
            D = smooth(power) ** self.illum
            u.blocks["illumination"] = (D / op.mean(D))[None]
            level = smooth(flow) * op.mean(flow)
            typical = np.exp(op.mean(np.log(level)))
            u.blocks["noise"] = ((level / typical) ** (self.spatial / 2))[None]
            u.numbers["noise"] = float(np.sqrt(typical / J))

    def _scale(self, unknowns):
        sy = sum(dot(u.comm, u.blocks["steps"][-1], u.blocks["changes"][-1]) for u in unknowns)
        if sy <= 0:
            return
        for u in unknowns:
            D = u.blocks["illumination"][0] * u.operator.volumes
            s, y = u.blocks["steps"][-1], u.blocks["changes"][-1]
            ss, yy, own = dot(u.comm, s * D, s), dot(u.comm, y / D, y), dot(u.comm, s, y)
            if ss > 0 and yy > 0:
                geo = np.sqrt(yy / ss)
                cos = max(own / np.sqrt(yy * ss), 0.05)
                new = geo * cos ** (1 - 2 * self.sigma_mix)
                u.numbers["sigma"] = float(np.sqrt(new * u.numbers["sigma"]) if len(u.blocks["steps"]) > 1 else new)

    def _hessian(self, subs):
        import scipy.linalg
        B = scipy.linalg.block_diag(*[s.u.numbers["sigma"] * s.damping[: s.size, : s.size] for s in subs])
        S = np.hstack([s.step_coefficients() for s in subs])
        Y = np.hstack([s.change_coefficients() for s in subs])
        for s, y in zip(S, Y):
            Bs = B @ s
            sBs, sy = s @ Bs, s @ y
            if sBs <= 0:
                continue
            if sy < 0.02 * sBs:
                th = 0.98 * sBs / (sBs - sy)
                y = th * y + (1 - th) * Bs
                sy = s @ y
            B += np.outer(y, y) / sy - np.outer(Bs, Bs) / sBs
        return B + scipy.linalg.block_diag(*[s.alpha * s.energy[: s.size, : s.size] for s in subs])


class Subspace:
    def __init__(self, st: Guided, u: Unknown, g, J, position, aware):
        self.u, self.st = u, st
        op, sm = u.operator, u.smoother
        self.ref = u.w0 if st.relative else 0 * u.w0
        d = u.w - self.ref
        slope = sm.slope(d)
        tv = op.mean(slope)
        e = u.numbers.get("eps", st.eps0 / st.eps_rate)
        e = u.numbers["eps"] = max(e * st.eps_rate, st.eps_end if position.last_stage else st.eps_mid)
        floor = 0.1 * u.scale / sm.domain_size
        eps = e * max(tv, floor if tv == 0 else 1e-3 * floor)
        emph = u.blocks["noise"][0]
        if st.edge and ((position.last_stage and position.iteration >= st.edge_from) or (st.edge_all and tv > 0)):
            near = sm.average(slope, st.edge_len * sm.domain_size)
            emph = emph * st.edge / (1 + near / tv * st.debias) if st.debias else emph * st.edge / (1 + near / tv)
        op.emphasis.dat.data_wo[:] = emph
        op.update(d, eps)
        if aware:
            self.alpha = st.penalty * u.numbers["noise"] * np.sqrt(J)
        else:
            vol = sm.domain_size ** u.space.mesh().topological_dimension
            self.alpha = st.penalty * st.kappa * J / (vol * max(tv, floor))
        u.numbers["alpha"] = self.alpha
        self.D = u.blocks["illumination"][0] * op.volumes
        if "sigma" not in u.numbers:
            u.numbers["sigma"] = float(np.abs(extremes(u.comm, g / self.D)).max()) / (0.1 * u.scale)
        count = min(st.modes or 16, op.unknowns)
        self.values, modes = refined_eigenpairs(op, count, u.blocks.get("modes", np.empty((0, len(g)))), 1)
        u.blocks["modes"] = modes
        self.solver = op.damped_solver(self.alpha, u.numbers["sigma"] * self.D)
        cap = count + 2 + st.memory + st.inner_steps * 2
        self.basis = np.empty((cap, len(g)))
        self.energy, self.damping = np.zeros((2, cap, cap))
        self.size = 0
        self._append(modes)
        self._append(extend(op.mass, modes, np.vstack([~u.known * (u.w - u.w0), u.blocks["steps"][::-1]])))

    def _append(self, rows):
        a, b = self.size, self.size + len(rows)
        self.basis[a:b] = rows
        self.size = b
        B = self.basis[:b]
        self.energy[:b, a:b] = products(self.u.operator.stiffness, B, rows)
        self.damping[:b, a:b] = total(self.u.comm, B @ (rows * self.D).T)
        self.energy[a:b, :b] = self.energy[:b, a:b].T.copy()
        self.damping[a:b, :b] = self.damping[:b, a:b].T.copy()

    def enrich(self, g):
        u, op = self.u, self.u.operator
        r = g + self.alpha * multiply(op.stiffness, u.w - self.ref)
        m = u.mapping.medium(u.w)
        held = u.known | ((m <= u.mapping.lower * (1 + 1e-9)) & (r > 0)) | ((m >= u.mapping.upper * (1 - 1e-9)) & (r < 0))
        r = ~held * r
        self._append(extend(op.mass, self.basis[: self.size], (~held * op.solve(self.solver, r))[None]))
        u.search_in(u.w, self.basis[: self.size], np.diag(self.energy)[: self.size])
        self.reduced_gradient = u.restrict(r)

    def penalty(self, w):
        d = w - self.ref
        return 0.5 * self.alpha * dot(self.u.comm, d, multiply(self.u.operator.stiffness, d))

    def largest_fraction(self, p):
        big = np.abs(extremes(self.u.comm, p @ self.basis[: self.size])).max()
        return 0.5 * self.u.scale / max(big, 1e-300)

    def remember(self, s, y):
        b = self.u.blocks
        b["steps"] = np.vstack([b["steps"][-self.st.memory + 1:], s])
        b["changes"] = np.vstack([b["changes"][-self.st.memory + 1:], y])

    def step_coefficients(self):
        return products(self.u.operator.mass, self.basis[: self.size], self.u.blocks["steps"]).T

    def change_coefficients(self):
        return total(self.u.comm, self.u.blocks["changes"] @ self.basis[: self.size].T)

"""Frank-Wolfe over the nuclear-norm ball, compiled. Read `frank_wolfe_reference` first.

Ĥ = argmax L(H)  subject to  ‖H‖_* ≤ β
"""

from hil_receiver.estimators.frank_wolfe.solver import solve, solve_batch

__all__ = ["solve", "solve_batch"]

"""Why the papers' numbers differ from ours."""

DIRICHLET_EIGENVALUE = (
    "Tong & Lin take λ* = c + d_I π², the eigenvalue for Dirichlet ends. Under the Neumann condition of "
    "their model λ* = c. This reverses the verdicts of Example 5.1 on the fixed domain and of Example 5.2 "
    "on the evolving one. The rows marked Dirichlet solve the problem that their formula belongs to."
)
MISCOPIED_MEAN = "Tong & Lin have 0.5593 for a mean of 1/ρ² that is 0.5993, and compute R0 with it."
BOTH_OF_THOSE = "Both the Dirichlet eigenvalue and the miscopied mean are in this value."
SWAPPED_BOUNDS = (
    "The two bounds of (3.8) are swapped: 1.0679/3.3857 is the lower one, and 1.0681/0.9739 the upper one. "
    "The right bounds give the same verdicts."
)
MISPRINTED_MEAN = "Tarboush & Zhang have 1.5221 for 1.5521."
ONLY_A_LOWER_BOUND = (
    "Tarboush & Zhang show only that a lower bound on R0 is below 1, which does not settle it. "
    "R0 is below 1 too."
)
DILUTION_RATE = "For ρ = exp(k (1 - cos 2t)), ρ'/ρ is 2k sin 2t, so its largest size is 2|k|."
NO_PERSISTENCE = (
    "With closed ends and uniform rates, the populations ρu and ρv obey a linear problem that is free of ρ. "
    "So R0 is the same for every ρ, and the simulated disease dies out at the rate of the fixed domain."
)

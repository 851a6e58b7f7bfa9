"""The experiments of Lee, Rantzer and Matni (L4DC 2024), and some beyond them."""

# Each figure's module and function, by name so that the command line lists them without loading JAX.
FIGURES = {
    "1": ("exact_bases", "figure1"),
    "2a": ("tilted_bases", "figure2a"),
    "2b": ("tilted_bases", "figure2b"),
    "3": ("learned_basis", "figure3"),
    "directions": ("tilted_bases", "directions"),
    "worst": ("worst_basis", "worst"),
    "regimes": ("long_horizon", "regimes"),
}
# Studies of their own, which "all" leaves out for their time.
STUDIES = {
    "field": ("rivals", "rivals"),
    "fleet": ("fleets", "fleets"),
    "features": ("winds", "winds"),
    "output": ("outputs", "outputs"),
}

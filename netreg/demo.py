"""Fit the simulated panel and print its decomposition: ``python -m netreg.demo``."""

import netreg as nr


def main() -> None:
    panel = nr.datasets.simulate_panel(seed=0)
    results = nr.TWFE.from_formula("wage ~ fe(worker) + fe(firm)", panel).fit()
    print(results.summary(), end="\n\n", flush=True)
    components = results.variance_components()
    print(components.summary(), end="\n\n")
    truth = (
        panel.loc[components.sample.mask, ["worker_effect", "firm_effect"]].cov(ddof=0).to_numpy()
    )
    print(
        f"True values: var(worker) {truth[0, 0]:.4f}, var(firm) {truth[1, 1]:.4f}, "
        f"cov(worker, firm) {truth[0, 1]:.4f}"
    )


if __name__ == "__main__":
    main()

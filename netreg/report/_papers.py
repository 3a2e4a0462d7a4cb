"""The papers to cite, by first author and year."""

from collections.abc import Iterable

PAPERS = {
    "abowd1999": "Abowd, Kramarz and Margolis (1999). High wage workers and high wage firms. "
    "Econometrica 67(2), 251-333.",
    "andrews2008": "Andrews, Gill, Schank and Upward (2008). High wage workers and low wage firms: "
    "negative assortative matching or limited mobility bias? Journal of the Royal Statistical "
    "Society A 171(3), 673-697.",
    "armstrong2022": "Armstrong, Kolesár and Plagborg-Møller (2022). Robust empirical Bayes "
    "confidence intervals. Econometrica 90(6), 2567-2602.",
    "bonhomme2019": "Bonhomme, Lamadon and Manresa (2019). A distributional framework for matched "
    "employer employee data. Econometrica 87(3), 699-739.",
    "bonhomme2023": "Bonhomme, Holzheu, Lamadon, Manresa, Mogstad and Setzler (2023). How much "
    "should we trust estimates of firm effects and worker sorting? Journal of Labor Economics "
    "41(2), 291-322.",
    "borovickova2020": "Borovičková and Shimer (2020). High wage workers work for high wage firms. "
    "Working paper.",
    "card2013": "Card, Heining and Kline (2013). Workplace heterogeneity and the rise of West "
    "German wage inequality. Quarterly Journal of Economics 128(3), 967-1015.",
    "card2016": "Card, Cardoso and Kline (2016). Bargaining, sorting, and the gender wage gap: "
    "quantifying the impact of firms on the relative pay of women. Quarterly Journal of "
    "Economics 131(2), 633-686.",
    "crippa2025": "Crippa (2025). Identification, estimation, and inference in two-sided "
    "interaction models. Working paper.",
    "gelbach2016": "Gelbach (2016). When do covariates matter? And which ones, and how much? "
    "Journal of Labor Economics 34(2), 509-543.",
    "jochmans2019": "Jochmans and Weidner (2019). Fixed-effect regressions on network data. "
    "Econometrica 87(5), 1543-1560.",
    "kline2020": "Kline, Saggio and Sølvsten (2020). Leave-out estimation of variance components. "
    "Econometrica 88(5), 1859-1898.",
    "kline2024": "Kline (2024). Firm wage effects. NBER Working Paper 33084.",
    "lachowska2023": "Lachowska, Mas, Saggio and Woodbury (2023). Do firm effects drift? Evidence "
    "from Washington administrative data. Journal of Econometrics 233(2), 375-395.",
    "sakamoto2025": "Sakamoto (2025). Network robust inference for fixed-effect regressions. "
    "Working paper.",
    "song2019": "Song, Price, Guvenen, Bloom and von Wachter (2019). Firming up inequality. "
    "Quarterly Journal of Economics 134(1), 1-50.",
    "sorkin2018": "Sorkin (2018). Ranking firms using revealed preference. Quarterly Journal of "
    "Economics 133(3), 1331-1393.",
}
# By the name of a model, or of a row or a column of a decomposition.
_BEHIND = {
    "TWFE": ("abowd1999",),
    "projection": ("kline2020",),
    "NetworkRobust": ("sakamoto2025",),
    "Tukey": ("crippa2025",),
    "BLM": ("bonhomme2019", "crippa2025"),
    "Seriation": ("crippa2025",),
    "CRE": ("bonhomme2023",),
    "GroupedBLM": ("bonhomme2019",),
    "Sorkin": ("sorkin2018",),
    "BorovickovaShimer": ("borovickova2020",),
    "plugin": ("abowd1999",),
    "homoskedastic": ("andrews2008",),
    "leave_out": ("kline2020",),
    "shock_robust": ("sakamoto2025",),
    "cre": ("bonhomme2023",),
    "mixture": ("bonhomme2019",),
    "types": ("borovickova2020",),
}


def papers_for(names: Iterable[str]) -> list[str]:
    """Each name is a paper's, or that of something which rests on papers."""
    keys = {key for name in names for key in _BEHIND.get(name, (name,)) if key in PAPERS}
    return [PAPERS[key] for key in sorted(keys)]

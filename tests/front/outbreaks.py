"""Problems for the tests of fronts."""

import fem_epi

ROUND_BUMP = "cos(pi/2 * sqrt(x^2 + y^2 + z^2))"
LOGISTIC = {"diffusion": 4, "infection": "4*u*(1 - u/2)", "reaction": "-u"}


def ge(settings=None, **parameters):
    """The example of Ge, Kim, Lin & Zhu (2015), on a coarser mesh."""
    return fem_epi.load("ge-kim-lin-zhu", {"domain.size": 0.1, **(settings or {}), **parameters})


def own(terms, mu, shape="interval", initial=ROUND_BUMP, size=0.1, order=2, **options):
    """A one-species model that starts on the unit interval, disk or ball about the origin."""
    extent = {"bounds": [-1, 1]} if shape == "interval" else {"radius": 1}
    domain = {"shape": shape, "size": size, "order": order, **extent}
    model = fem_epi.Model({"u": terms}, ["u"], {})
    return fem_epi.Problem(model, domain, initial={"u": initial}, mu=mu, **options)

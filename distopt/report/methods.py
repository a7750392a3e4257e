"""A paragraph of methods for a paper, with a result's own numbers, versions and references."""

from distopt.data.results import Result
from distopt.data.yields import Yield
from distopt.study.study import Study

_REFERENCES = {
    "method": "A. Trubiano and M. F. Hagan, J. Chem. Phys. 157, 244901 (2022), "
    "doi:10.1063/5.0130407",
    "hoomd": "J. A. Anderson, J. Glaser and S. C. Glotzer, Comput. Mater. Sci. 173, 109363 (2020)",
    "learning": "H. Wu and F. Noé, J. Nonlinear Sci. 30, 23 (2020)",
    "interval": "E. B. Wilson, J. Am. Stat. Assoc. 22, 209 (1927)",
    "scatter": "E. L. Korn and B. I. Graubard, Survey Methodology 24, 193 (1998)",
}


class _Citations(list[str]):
    def __call__(self, key: str) -> str:
        self.append(_REFERENCES[key])
        return f"[{len(self)}]"


def methods_text(result: Result, study: Study) -> str:
    cite = _Citations()
    config = study.config
    versions = result.versions
    ranges = ", ".join(
        f"{name} ({p.bounds[0]:g} to {p.bounds[1]:g}{', constant in time' if p.constant else ''})"
        for name, p in config.controls.items()
        if p.bounds
    )
    software = " ".join(filter(None, ["distopt", versions.get("distopt")]))
    sentences = [
        f"We optimized the protocol of {ranges} for the yield of {result.name} at time "
        f"{result.duration:g} with {software}, which implements the adjoint method on Markov state "
        f"models of Trubiano and Hagan {cite('method')}.",
        *_of_the_model(result, study, cite),
    ]
    if factor := config.goal.concentration:
        sentences.append(f"All yields are for {factor:.3g} times the system's concentration.")
    if "HOOMD" in result.source and "hoomd" in versions:
        sentences.append(f"Simulations ran on HOOMD-blue {versions['hoomd']} {cite('hoomd')}.")
    sentences.append(f"The model predicts a yield of {_stated(result.predicted)}.")
    if not (verified := result.verified):
        sentences.append("This prediction was not tested by direct simulation.")
    else:
        steady = result.constant.verified
        assert steady
        interval = f"Their 95% intervals are Wilson's {cite('interval')}"
        if verified.subunits or verified.parts:
            interval += f", for an effective sample size from their scatter {cite('scatter')}"
        sentences.append(
            f"With the protocol fixed, {verified.replicas:,} fresh simulations gave "
            f"{_stated(verified)}, and {steady.replicas:,} at the best constant parameters gave "
            f"{_stated(steady)}. {interval}."
        )
    references = (f"[{number}] {text}." for number, text in enumerate(cite, 1))
    return "\n".join([" ".join(sentences), "", *references])


def _of_the_model(result: Result, study: Study, cite: _Citations) -> list[str]:
    config = study.config
    model = f"The model has {len(study.model.states):,} states and a lag of {study.model.lag:g}"
    if not study.counts:
        return [f"{model}, and was given rather than estimated."]
    counted = [request for _, request in study.history.counted()]
    sentences = [
        f"{model}. Its transition probabilities were fitted as functions of the parameters to "
        f"{sum(request.replicas for request in counted):,} trajectories with a total time of "
        f"{sum(request.time for request in counted):,.6g}, gathered in {result.rounds} rounds "
        f"(seed {config.seed}).",
        f"Its 95% intervals come from {config.model.resamples} bootstrap refits, and allow for "
        "the optimism of optimizing on the same data.",
    ]
    if checks := [r for plan, r in study.history.counted() if plan.kind == "verification"]:
        reused = sum(request.replicas for request in checks)
        sentences.insert(1, f"Of those, {reused:,} had first verified earlier answers.")
    if study.counts.learned:
        sentences.append(
            "The states were refined by clustering the frames' slow coordinates, which came from "
            f"the variational approach for Markov processes {cite('learning')}."
        )
    return sentences


def _stated(found: Yield) -> str:
    text = f"{found.value:.3g}"
    return text if found.low == found.high else f"{text} ({found.low:.3g} to {found.high:.3g})"

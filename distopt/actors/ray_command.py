"""Ray's own command line, but without its dashboard: `python -m distopt.actors.ray_command start`.

Even when it is switched off, that process asks cloud metadata services where it runs, and posts a
report of usage.
"""

from ray.scripts.scripts import main

from distopt.actors.cluster import without_dashboard

if __name__ == "__main__":
    with without_dashboard():
        main()

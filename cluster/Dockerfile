# An image for every pod of cluster/rayjob.yaml. From the root of a clone:
#
#   docker build -f cluster/Dockerfile -t YOUR-REGISTRY/distopt:1 .
#
# For GPUs, add --build-arg HOOMD='hoomd>=7.1=*gpu*' --build-arg CONDA_OVERRIDE_CUDA=12.9, with the
# CUDA version that your nodes' driver supports.
FROM mambaorg/micromamba:2

ARG HOOMD="hoomd>=7.1=*cpu*"
ARG CONDA_OVERRIDE_CUDA=""
# Nodes whose Python or Ray differ even by a patch cannot join. KubeRay's health probes call wget.
RUN micromamba install --yes --name base --channel conda-forge python=3.12.15 pip wget "$HOOMD" \
    && micromamba clean --all --yes

# KubeRay replaces the entry point that would activate the environment, and starts a login shell.
ENV PATH=/opt/conda/bin:$PATH
RUN echo 'export PATH=/opt/conda/bin:$PATH' > ~/.bash_profile

COPY --chown=$MAMBA_USER pyproject.toml README.md /tmp/distopt/
COPY --chown=$MAMBA_USER configs /tmp/distopt/configs
COPY --chown=$MAMBA_USER distopt /tmp/distopt/distopt
RUN pip install --no-cache-dir /tmp/distopt "ray[default]==2.61.0"

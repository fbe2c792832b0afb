# One image for the scheduler, the workers and the driver. Build it from the project's root.
FROM python:3.12-slim

# Install the solver that your model calls here, for instance:
# RUN apt-get update && apt-get install --yes --no-install-recommends calculix-ccx

COPY pyproject.toml pins.txt README.md LICENSE /src/
COPY mlsis_dask /src/mlsis_dask
RUN pip install --no-cache-dir --constraint /src/pins.txt "/src[umbridge]"

# A new volume on /stores takes this folder's owner.
RUN useradd --create-home --uid 1000 mlsis && install --directory --owner mlsis /stores
USER mlsis
WORKDIR /stores

CMD ["mlsis", "--help"]

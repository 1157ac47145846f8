# The agent and its executor in one container. compose.yaml runs it, as docs/manual/5-going-live.md describes.
# This image has not been built. A test runs its command and its environment outside a container.
FROM python:3.13-slim

WORKDIR /src
COPY pyproject.toml README.md LICENSE config.toml ./
COPY agent agent
COPY replay replay
RUN pip install --no-cache-dir ".[live]"

RUN useradd --uid 1000 --no-create-home --home-dir /data ota && install -d -o ota -g ota -m 700 /data
USER 1000:1000

# The config is read from /data/config.toml. The journals land under /data, by default and with a relative state_dir.
WORKDIR /data
ENV XDG_STATE_HOME=/data
VOLUME /data

# No shell stands in between, so `ota` itself gets the stop signal.
ENTRYPOINT ["ota"]
CMD ["run", "--execute", "paper", "--config", "config.toml"]

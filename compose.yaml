# Runs ./job.toml, which `ota init --config job.toml` writes. docs/manual/5-going-live.md has the commands.
# Leave state_dir out of the config, or make it a relative path, so that the journals land on the volume.
# A config that is refused is tried again and again, so read `docker compose logs` after each change.
services:
  ota:
    build: .
    # To trade for real, change paper to live, and give the config a new [agent] id.
    command: ["run", "--execute", "paper", "--stay", "--config", "config.toml"]
    # This comes back after a reboot, which on-failure does not. --stay keeps a finished horizon from restarting it.
    restart: unless-stopped
    # The executor and then the agent each get 10 s to stop.
    stop_grace_period: 30s
    environment:
      # From your shell, or from a file named .env beside this one. There, put each value in single quotes, or Compose
      # takes a $ for a variable. `docker inspect` shows these values. To use Compose's secrets in their place, set
      # key_file and secret_file under [executor] to their paths in /run/secrets.
      OTA_API_KEY: ${OTA_API_KEY:-}
      OTA_API_SECRET: ${OTA_API_SECRET:-}
      OTA_MQTT_PASSWORD: ${OTA_MQTT_PASSWORD:-}
      OTA_NOTIFY: ${OTA_NOTIFY:-}
      OTA_HEARTBEAT: ${OTA_HEARTBEAT:-}
    volumes:
      - journals:/data
      # User 1000 must be able to read the config and any secrets. Mount every other file that it names under /data too.
      # For several positions, mount a folder of configs at /data/jobs, and put "jobs" in place of "--config" and
      # "config.toml" above. Leave state_dir out of them, since a relative one would lie in that folder.
      - type: bind
        source: ./job.toml
        target: /data/config.toml
        read_only: true
        bind:
          create_host_path: false
    # For the dashboard, set [web] listen = "0.0.0.0:8080" in the config, and add:
    # ports: ["127.0.0.1:8080:8080"]
    read_only: true
    tmpfs: ["/tmp"]
    cap_drop: ["ALL"]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local

volumes:
  # Never remove it while a horizon is open, as `docker compose down -v` would. A new journal converts everything again.
  # Compose names the volume after this folder, so do not rename that either.
  journals:

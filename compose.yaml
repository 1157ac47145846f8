# Runs ./job.toml, which `ota init --config job.toml` writes. docs/running.md explains each step.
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
      # From your shell, or from a file named .env beside this one.
      OTA_API_KEY: ${OTA_API_KEY:-}
      OTA_API_SECRET: ${OTA_API_SECRET:-}
      OTA_MQTT_PASSWORD: ${OTA_MQTT_PASSWORD:-}
      OTA_NOTIFY: ${OTA_NOTIFY:-}
      OTA_HEARTBEAT: ${OTA_HEARTBEAT:-}
    volumes:
      - journals:/data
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
  journals:

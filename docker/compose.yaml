# In this folder:
#   mkdir -p cad models && openssl rand -hex 32 > token && cp YOUR_MESH.glb cad/probe.glb
#   docker compose run --rm --user "$(id -u)" train cad/probe.glb -o models/probe.model
#   docker compose up
# Callers need the token: berthsight track ... --server 127.0.0.1:50051 --token-file token
services:
  serve:
    build: { context: .., dockerfile: docker/serve.Dockerfile }
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9464:9464"]
    environment:
      BERTHSIGHT_TOKEN_FILE: /run/secrets/token
      BERTHSIGHT_METRICS: 0.0.0.0:9464
      # To record every frame, which nothing ever deletes:
      # BERTHSIGHT_RECORD: /recordings
    secrets: [token]
    volumes: ["./models:/models:ro", "kernels:/cache", "recordings:/recordings"]
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 15s

  train:
    profiles: [train]
    build: { context: .., dockerfile: docker/train.Dockerfile }
    volumes: ["./cad:/files/cad:ro", "./models:/files/models"]

secrets:
  token: { file: ./token }

volumes:
  kernels:
  recordings:

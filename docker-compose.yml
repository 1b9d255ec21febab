x-service: &service
  environment:
    WICKGRAPH_API_KEY: ${WICKGRAPH_API_KEY:-}
    WICKGRAPH_API_KEYS: ${WICKGRAPH_API_KEYS:-}
  volumes:
    - data:/data
  stop_grace_period: 10m
  restart: unless-stopped

services:
  wickgraph:
    <<: *service
    build:
      context: .
      dockerfile: docker/Dockerfile.cpu
    ports:
      - "127.0.0.1:8000:8000"

  wickgraph-gpu:
    <<: *service
    profiles: [gpu]
    build:
      context: .
      dockerfile: docker/Dockerfile.cuda
    ports:
      - "127.0.0.1:8001:8000"
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

volumes:
  data:

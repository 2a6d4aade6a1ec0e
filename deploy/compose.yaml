# Four replicas, and any number of other members. Start it the first time with
# `make compose-up`, which founds the cluster: see docs/compose.md.

x-peerd: &peerd
  image: ${IMAGE:-peerd:local}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

services:
  # The founder. Only its volume holds the authority's key.
  replica0:
    <<: *peerd
    command: peerd --name replica0 --announce replica0
    volumes:
      - replica0:/var/lib/peerd
      - replica-token:/var/lib/tokens/replica
      - member-token:/var/lib/tokens/member

  replica1:
    <<: *peerd
    command: peerd --name replica1 --announce replica1 --token-file /var/lib/tokens/replica/token
    volumes:
      - replica1:/var/lib/peerd
      - replica-token:/var/lib/tokens/replica:ro

  replica2:
    <<: *peerd
    command: peerd --name replica2 --announce replica2 --token-file /var/lib/tokens/replica/token
    volumes:
      - replica2:/var/lib/peerd
      - replica-token:/var/lib/tokens/replica:ro

  replica3:
    <<: *peerd
    command: peerd --name replica3 --announce replica3 --token-file /var/lib/tokens/replica/token
    volumes:
      - replica3:/var/lib/peerd
      - replica-token:/var/lib/tokens/replica:ro

  # Scale this one. Each container keeps its identity in an anonymous volume.
  member:
    <<: *peerd
    command: peerd --token-file /var/lib/tokens/member/token
    deploy:
      replicas: 0
    volumes:
      - /var/lib/peerd
      - member-token:/var/lib/tokens/member:ro

networks:
  default:
    internal: true

volumes:
  replica0:
  replica1:
  replica2:
  replica3:
  # Two tokens, so that the members' can be revoked without the replicas.
  replica-token:
  member-token:

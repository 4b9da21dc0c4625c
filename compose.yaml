# Three hosts, three members of etcd and PostgreSQL, to try a cluster on one machine. Nothing here has TLS
# or a password, so only loopback ports are published. See docs/cluster.md.

x-etcd: &etcd
  image: gcr.io/etcd-development/etcd:v3.5.21
  restart: unless-stopped
  environment:
    ETCD_DATA_DIR: /data
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: etcd1=http://etcd1:2380,etcd2=http://etcd2:2380,etcd3=http://etcd3:2380
    ETCD_AUTO_COMPACTION_RETENTION: 5m

x-host: &host
  build: .
  # A host that starts before its stores answer exits, and is started again.
  restart: unless-stopped
  depends_on: [etcd1, etcd2, etcd3, postgres]
  # Time to hand its services over.
  stop_grace_period: 1m

services:
  etcd1:
    <<: *etcd
    command: etcd --name etcd1 --advertise-client-urls http://etcd1:2379 --initial-advertise-peer-urls http://etcd1:2380
    volumes: ["etcd1:/data"]
  etcd2:
    <<: *etcd
    command: etcd --name etcd2 --advertise-client-urls http://etcd2:2379 --initial-advertise-peer-urls http://etcd2:2380
    volumes: ["etcd2:/data"]
  etcd3:
    <<: *etcd
    command: etcd --name etcd3 --advertise-client-urls http://etcd3:2379 --initial-advertise-peer-urls http://etcd3:2380
    volumes: ["etcd3:/data"]
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: farcall
      POSTGRES_HOST_AUTH_METHOD: trust
    volumes: ["postgres:/var/lib/postgresql/data"]
  host1:
    <<: *host
    command: serve --listen 0.0.0.0:7099 --insecure --advertise host1:7099 --cluster etcd1,etcd2,etcd3 --state postgres://farcall@postgres/farcall?sslmode=disable
    ports: ["127.0.0.1:7101:7099"]
    volumes: ["host1:/data"]
  host2:
    <<: *host
    command: serve --listen 0.0.0.0:7099 --insecure --advertise host2:7099 --cluster etcd1,etcd2,etcd3 --state postgres://farcall@postgres/farcall?sslmode=disable
    ports: ["127.0.0.1:7102:7099"]
    volumes: ["host2:/data"]
  host3:
    <<: *host
    command: serve --listen 0.0.0.0:7099 --insecure --advertise host3:7099 --cluster etcd1,etcd2,etcd3 --state postgres://farcall@postgres/farcall?sslmode=disable
    ports: ["127.0.0.1:7103:7099"]
    volumes: ["host3:/data"]

volumes:
  etcd1:
  etcd2:
  etcd3:
  postgres:
  host1:
  host2:
  host3:

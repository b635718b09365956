# One site on one machine. Run `deploy/make-secrets deploy/secrets` first: see docs/deploying.md.
name: gridmend

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-gridmend: &gridmend
  <<: *confined
  build: ..
  init: true
  tmpfs: ["/tmp:size=128m,mode=1777"]
  networks: [field]
  configs: [{ source: gridmend.toml, target: /etc/gridmend/gridmend.toml }]

x-settings: &settings
  GRIDMEND_CONFIG: /etc/gridmend/gridmend.toml
  GRIDMEND_BROKER: mqtts://mosquitto:8883
  GRIDMEND_CA_FILE: /run/secrets/ca.pem

services:
  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.21
    user: "1883:1883"
    restart: unless-stopped
    # For controllers on other machines, set MQTT_ADDRESS to this one's address on their network.
    ports: ["${MQTT_ADDRESS:-127.0.0.1}:8883:8883"]
    networks: [field]
    volumes: ["./mosquitto:/mosquitto/config:ro"]
    secrets: [broker.pem, broker.key, logins]

  gridmend:
    <<: *gridmend
    restart: unless-stopped
    depends_on: [mosquitto]
    environment:
      <<: *settings
      GRIDMEND_USERNAME: gridmend
      GRIDMEND_PASSWORD_FILE: /run/secrets/gridmend.password
      GRIDMEND_TOKEN_FILE: /run/secrets/page.token
    ports: ["127.0.0.1:9470:9470"]
    networks: [field, monitoring]
    volumes: ["journal:/var/lib/gridmend"]
    secrets: [ca.pem, gridmend.password, page.token]

  # Only on request: the service would take its reports for those of real switches.
  simulator:
    <<: *gridmend
    profiles: [simulator]
    command: [simulate, one-fault]
    depends_on:
      gridmend: { condition: service_healthy }
    healthcheck: { disable: true }
    environment:
      <<: *settings
      GRIDMEND_USERNAME: controller
      GRIDMEND_PASSWORD_FILE: /run/secrets/controller.password
    secrets: [ca.pem, controller.password]

  # docker compose run --rm operator status
  operator:
    <<: *gridmend
    profiles: [operator]
    command: [status]
    healthcheck: { disable: true }
    environment:
      <<: *settings
      GRIDMEND_USERNAME: operator
      GRIDMEND_PASSWORD_FILE: /run/secrets/operator.password
    secrets: [ca.pem, operator.password]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    networks: [monitoring]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana.admin
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/gridmend.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    networks: [monitoring]
    tmpfs: ["/tmp:size=64m,mode=1777"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    secrets: [grafana.admin]

networks:
  field:
  monitoring:

volumes:
  journal:
  prometheus:
  grafana:

configs:
  gridmend.toml: { file: ./gridmend.toml }

secrets:
  ca.pem: { file: ./secrets/ca.pem }
  broker.pem: { file: ./secrets/broker.pem }
  broker.key: { file: ./secrets/broker.key }
  logins: { file: ./secrets/logins }
  gridmend.password: { file: ./secrets/gridmend.password }
  controller.password: { file: ./secrets/controller.password }
  operator.password: { file: ./secrets/operator.password }
  page.token: { file: ./secrets/page.token }
  grafana.admin: { file: ./secrets/grafana.admin }

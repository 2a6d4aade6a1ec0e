# Scrapes three members whose config.toml has api.listen, api.monitor_token_file,
# api.tls_cert and api.tls_key. docs/monitoring.md has the steps.
global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: peerd
    scheme: https
    tls_config:
      ca_file: peerd-ca.pem
    authorization:
      credentials_file: monitor.token
    static_configs:
      - targets: ["one.example:7651", "two.example:7651", "three.example:7651"]

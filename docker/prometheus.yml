global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: pushfan
    authorization:
      credentials_file: /run/secrets/api_token
    static_configs:
      - targets: ["node1:8030", "node2:8030"]

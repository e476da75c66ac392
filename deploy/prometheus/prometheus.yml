global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: streamspec
    # Keeps streamspec's own label `job`, which would otherwise become `exported_job`.
    honor_labels: true
    static_configs:
      - targets: ["job:9464", "dashboard:8050"]

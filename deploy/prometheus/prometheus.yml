global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  # The alerts and the dashboard need this job's name, and a `site` on each target.
  - job_name: gridmend
    static_configs:
      - targets: ["gridmend:9470"]
        labels: { site: example }

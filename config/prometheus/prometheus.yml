# Scrapes somnod on several lab PCs. Each needs `listen = "0.0.0.0:9737"` under [http].
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: somnod
    static_configs:
      - targets: ["rig-1.example:9737", "rig-2.example:9737"]

# Prometheus settings for fmwatch. Keep alerts.yml beside this file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: fmwatch  # the alerts and the dashboard look for this name
    # If the sites' pages have a password:
    # basic_auth:
    #   username: fmwatch
    #   password_file: /etc/prometheus/fmwatch-password
    static_configs:
      # One entry a site. The label names the site even while its monitor does not answer.
      - targets: ["127.0.0.1:8073"]
        labels: {site: kgtb}
    metric_relabel_configs:
      # The monitor's own site label, which Prometheus renames when the target has one too.
      - {action: labeldrop, regex: exported_site}

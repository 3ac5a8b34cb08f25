apiVersion: 1
providers:
  - name: stageline
    type: file
    folder: stageline
    updateIntervalSeconds: 30
    allowUiUpdates: false
    options:
      path: /etc/stageline/dashboards

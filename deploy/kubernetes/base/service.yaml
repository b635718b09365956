apiVersion: v1
kind: Service
metadata:
  name: gridmend
spec:
  clusterIP: None
  publishNotReadyAddresses: true # The metrics and the page matter most when it is not ready.
  ports:
    - { name: http, port: 9470, targetPort: http }

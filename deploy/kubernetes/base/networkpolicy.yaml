# The metrics and the page need no login to read, so only the namespace "monitoring" reaches them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gridmend
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: gridmend }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports:
        - port: http

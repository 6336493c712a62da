apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: iamgate
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: iamgate
  policyTypes: [Ingress, Egress]
  ingress:
    # iamgate believes what a check says of the peer and its address, so only proxies may ask.
    - from:
        - namespaceSelector:
            matchLabels:
              iamgate/checks: allowed
      ports:
        - port: 9191
    - from:
        - namespaceSelector:
            matchLabels:
              iamgate/admin: allowed
      ports:
        - port: 9192
  egress:
    # DNS, and HTTPS for issuers' keys.
    - ports:
        - port: 53
          protocol: UDP
        - port: 53
        - port: 443

apiVersion: v1
kind: ServiceAccount
metadata:
  name: iamgate
# iamgate never calls the Kubernetes API.
automountServiceAccountToken: false

apiVersion: apps/v1
kind: Deployment
metadata:
  name: iamgate
  labels:
    app.kubernetes.io/name: iamgate
spec:
  # No `replicas`: each apply would undo the autoscaler's choice.
  selector:
    matchLabels:
      app.kubernetes.io/name: iamgate
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  # Lets proxies learn of a new pod before an old one stops.
  minReadySeconds: 5
  template:
    metadata:
      labels:
        app.kubernetes.io/name: iamgate
    spec:
      serviceAccountName: iamgate
      # Links to a Service named iamgate would set IAMGATE_* variables, the prefix of our flags.
      enableServiceLinks: false
      # Longer than --shutdown-delay plus the 10 s drain.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: iamgate
      containers:
        - name: iamgate
          image: iamgate
          args:
            - serve
            - --listen=0.0.0.0:9191
            - --admin=0.0.0.0:9192
            - --api=0.0.0.0:9193
            - --shutdown-delay=5
            - --log-format=json
            # Without a CPU limit the default is a thread for each core of the node.
            - --threads=2
          env:
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: IAMGATE_POLICY
              value: kube://$(POD_NAMESPACE)/iamgate
            # Like checks, the API is plain text until a mesh or ../tls encrypts it.
            - name: IAMGATE_API_ALLOW_PLAINTEXT
              value: "true"
          ports:
            - name: grpc
              containerPort: 9191
            - name: http-admin
              containerPort: 9192
            - name: http2-api
              containerPort: 9193
          startupProbe:
            httpGet:
              path: /healthz
              port: http-admin
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet:
              path: /healthz
              port: http-admin
            periodSeconds: 10
            timeoutSeconds: 3
          readinessProbe:
            httpGet:
              path: /readyz
              port: http-admin
            periodSeconds: 2
            failureThreshold: 2
          resources:
            requests:
              cpu: 250m
              memory: 128Mi
            # No CPU limit: throttling would delay every request that waits on a check.
            limits:
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]

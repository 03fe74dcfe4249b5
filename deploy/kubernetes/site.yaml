# One site's server. Apply it once for each site, in that site's own namespace or cluster.
# It needs the secret thinwire-server-tls and the claim thinwire-data: see docs/sites/containers.md.
apiVersion: v1
kind: Service
metadata:
  name: thinwire-server
spec:
  selector:
    app.kubernetes.io/name: thinwire
    app.kubernetes.io/component: server
  ports:
    - {name: grpc, port: 7101, targetPort: grpc}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: thinwire-server
spec:
  serviceName: thinwire-server
  replicas: 1  # a run's steps must all reach the same process
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: thinwire
      app.kubernetes.io/component: server
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: thinwire:latest  # your registry's copy
          imagePullPolicy: IfNotPresent
          args:
            - serve
            - --data=data=/data/shard.parquet  # NAME=FILE
            - --audit=/state/audit.jsonl
            - --output=/state
            - --listen=0.0.0.0:7101
            - --tls=/tls
            - --metrics=0.0.0.0:9100
            - --log-format=json
          ports:
            - {name: grpc, containerPort: 7101}
            - {name: metrics, containerPort: 9100}
          # Kubernetes' gRPC probes cannot present a certificate, so these use plain HTTP.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data, readOnly: true}
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tls
          secret: {secretName: thinwire-server-tls, defaultMode: 288}  # 0440
        - name: data
          persistentVolumeClaim: {claimName: thinwire-data, readOnly: true}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}

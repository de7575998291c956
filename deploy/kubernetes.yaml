# A root, and edge routers that join it and choose their own parents. docs/mesh.md says how to use this.
apiVersion: v1
kind: Service
metadata: { name: cellway-root }
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: cellway, role: root }
  ports:
    - { name: mesh, port: 8082 }
    - { name: admin, port: 8081 }
---
apiVersion: v1
kind: Service
metadata: { name: cellway }
spec:
  selector: { app: cellway, role: edge }
  ports:
    - { name: http, port: 80, targetPort: 8080 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: cellway-root }
spec:
  serviceName: cellway-root
  replicas: 1
  selector:
    matchLabels: { app: cellway, role: root }
  template:
    metadata:
      labels: { app: cellway, role: root }
    spec:
      # Otherwise the Service named cellway would fill the environment with CELLWAY_* variables.
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 65534, fsGroup: 65534 }
      terminationGracePeriodSeconds: 40
      containers:
        - name: router
          image: cellway:0.1.0
          command: [cellway, router]
          args:
            - --name=$(POD)
            - --advertise=http://$(POD).cellway-root:8082
            - --listen=0.0.0.0:8080
            - --admin=0.0.0.0:8081
            - --mesh=0.0.0.0:8082
          env:
            - { name: POD, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: CELLWAY_TOKEN, valueFrom: { secretKeyRef: { name: cellway, key: token } } }
          readinessProbe: { httpGet: { path: /readyz, port: 8081 }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /healthz, port: 8081 } }
          resources: { requests: { cpu: 100m, memory: 384Mi }, limits: { memory: 512Mi } }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
          volumeMounts: [{ name: data, mountPath: /data }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 2Gi } } }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: cellway-edge }
spec:
  replicas: 3
  selector:
    matchLabels: { app: cellway, role: edge }
  template:
    metadata:
      labels: { app: cellway, role: edge }
    spec:
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 65534, fsGroup: 65534 }
      terminationGracePeriodSeconds: 40
      containers:
        - name: router
          image: cellway:0.1.0
          command: [cellway, router]
          args:
            - --name=$(POD)
            - --advertise=http://$(POD_IP):8082
            - --join=http://cellway-root:8082
            - --listen=0.0.0.0:8080
            - --admin=0.0.0.0:8081
            - --mesh=0.0.0.0:8082
          env:
            - { name: POD, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: CELLWAY_TOKEN, valueFrom: { secretKeyRef: { name: cellway, key: token } } }
          readinessProbe: { httpGet: { path: /readyz, port: 8081 }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /healthz, port: 8081 } }
          resources: { requests: { cpu: 100m, memory: 384Mi }, limits: { memory: 512Mi } }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
          volumeMounts: [{ name: data, mountPath: /data }]
      volumes: [{ name: data, emptyDir: { sizeLimit: 2Gi } }]

<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/"><text><xsl:apply-templates select="node() | //@see"/></text></xsl:template>
</xsl:stylesheet>
